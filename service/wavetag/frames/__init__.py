"""Other libraries' arrays and data frames, on their way in and out."""
