"""The longer methods of the three objects, and how they are pickled or built in a callback."""
