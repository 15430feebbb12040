"""The command's side of a server's routes and sockets."""
