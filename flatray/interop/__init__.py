"""Working with other libraries: autoray and quimb, and conversion from and to symmray."""
