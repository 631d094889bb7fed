"""The paper's world in a study."""
