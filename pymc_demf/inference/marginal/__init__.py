"""The model with its Gaussian terms integrated out, and drawing those terms back."""
