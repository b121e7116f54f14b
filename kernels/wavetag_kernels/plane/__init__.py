"""The paper's plane fit: moments, eigenbasis, direction, covariance and residuals."""
