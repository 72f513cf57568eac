"""The formats that hold named arrays. Each lists its entries, and reads one only when asked."""
