"""The methods. Each is a forward program: none has derivative code."""
