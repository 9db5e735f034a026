"""Training the descriptors, behind `dctm train`. Not a public interface."""
