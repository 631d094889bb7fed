"""Where `Bundle` was released. It lives in `deepdecs_ros.bundle`."""

from deepdecs_ros.bundle.contents import Bundle, ClassMix, Prediction

__all__ = ["Bundle", "ClassMix", "Prediction"]
