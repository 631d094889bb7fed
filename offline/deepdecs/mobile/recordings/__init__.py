"""Recordings of people: tables of time, id, x and y, and bags of detections."""
