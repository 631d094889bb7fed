"""The mobile robot's Box2D world and its statistics. Only `world` needs Box2D."""
