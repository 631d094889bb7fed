"""The guarantee monitor among people, where the objectives themselves are seen in hindsight."""
