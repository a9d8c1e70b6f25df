"""What tests share: problems, random and fixed, and ways to run the commands and the parts of a search."""
