"""The mobile robot's study: recordings, rollouts, training data, baselines, validation and report sections."""
