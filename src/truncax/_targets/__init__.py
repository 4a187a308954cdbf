"""What users build, and its reduction to checked problems in standard form."""
