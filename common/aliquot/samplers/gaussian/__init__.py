"""The paper's samplers for Gaussian populations (Ghazi, Hu, Kumar and Manurangsi, 2023)."""
