"""Where the table lies among the cells, and what each of its columns is for."""
