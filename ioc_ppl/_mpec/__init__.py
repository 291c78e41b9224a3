"""Point estimates: the relaxed MPEC of MAP and TLS, inverse KKT, and their uncertainty."""
