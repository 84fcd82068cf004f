"""One kind of accepted term to a file. `counterpart.expansion.METHODS` tries them in order."""
