"""The formats of ray tracers: Sionna RT, DeepMIMO and NIST Q-D."""
