"""Modifier adaptation: experiments that find the plant's own gradients."""
