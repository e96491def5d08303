"""People's conditions, times and sensors, brought into one frame."""
