"""The model linearised: poles, zeros, frequency responses and loop tuning."""
