"""People: detections, tracking, features, contacts and labels, for recordings and the running robot alike."""
