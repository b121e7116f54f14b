"""From a user's paths to events. Each format has a reader in the registry."""
