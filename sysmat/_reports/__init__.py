"""Tables, pictures and pages of findings. No numerical code is here."""
