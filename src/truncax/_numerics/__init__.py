"""The one-dimensional normal, random numbers and linear algebra."""
