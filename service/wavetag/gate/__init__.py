"""The filter in the data path: it holds each event's data until its tag has come."""
