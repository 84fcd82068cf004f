"""One kind of accepted term to a file. `counterpart.expansion.EXPANDERS` tries them in order."""
