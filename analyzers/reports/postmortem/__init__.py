"""The post-mortem: an analysis is digested to bounded plain data, which is written as HTML or Markdown."""
