"""Training the descriptors without labels, behind `dctm train`. Not a public interface."""
