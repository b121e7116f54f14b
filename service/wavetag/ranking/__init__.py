"""From tags to a short list: the score in hindsight, and how often background does as well."""
