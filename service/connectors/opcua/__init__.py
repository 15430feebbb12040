"""Tags from an OPC UA server."""
