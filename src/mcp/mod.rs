//! `pausegate mcp`: an MCP server on stdio.
