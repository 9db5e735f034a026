// For the labelling page's scripts. `make lint` runs it.

const BROWSER = [
  "Blob", "DOMMatrix", "Event", "Image", "MutationObserver", "Option", "ResizeObserver", "URL", "URLSearchParams", "addEventListener",
  "clearTimeout", "crypto", "devicePixelRatio", "document", "fetch", "history", "localStorage", "location",
  "requestAnimationFrame", "setTimeout", "structuredClone",
];
const RULES = [
  "eqeqeq", "no-const-assign", "no-dupe-class-members", "no-dupe-keys", "no-eval", "no-self-compare", "no-shadow",
  "no-undef", "no-unreachable", "no-unused-private-class-members", "no-unused-vars", "no-var", "prefer-const", "semi",
];

export default [{
  languageOptions: {globals: Object.fromEntries(BROWSER.map(name => [name, "readonly"]))},
  rules: {
    ...Object.fromEntries(RULES.map(rule => [rule, "error"])),
    "no-restricted-properties": ["error", {property: "innerHTML", message: "Names must be shown as text."}],
  },
}];
