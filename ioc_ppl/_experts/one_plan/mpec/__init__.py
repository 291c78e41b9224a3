"""The paper's MAP and TLS problems, as a penalty-relaxed mathematical program with equilibrium constraints."""
