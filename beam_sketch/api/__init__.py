"""What can a program call? A file for each public function and result."""
