"""`lfbp analyze`: the pores of a volume, how sure they are, and a verdict."""
