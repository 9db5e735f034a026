"""Pictures of a match, one call each. Of a batch they show the first pair: index it for another."""

from .figures import affine_field, convergence, keypoints, overview
from .morph import morph
from .viewer import viewer

__all__ = ["affine_field", "convergence", "keypoints", "morph", "overview", "viewer"]
