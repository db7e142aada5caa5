"""The tests. Their folders mirror torchcav/, and `support` holds the code that they share."""
