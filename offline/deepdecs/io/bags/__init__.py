"""Reading the messages of a ROS 2 or ROS 1 bag, with no ROS installed. The user's files are never written to."""

from deepdecs.io.bags.bag import Bag, Recorded, open_bag, stamp_seconds
from deepdecs.io.bags.bag_files import is_bag

__all__ = ["Bag", "Recorded", "is_bag", "open_bag", "stamp_seconds"]
