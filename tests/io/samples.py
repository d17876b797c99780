"""One small file of each format."""

SAMPLES = {
    "gset": "4 4\n1 2 1.5\n2 3 -1\n3 4 2\n1 4 100\n",
    "edge_list": "0 1 1.5\n1 2 -1\n2 3 2\n0 3 100\n",
    "matrix_market": "%%MatrixMarket matrix coordinate real symmetric\n4 4 4\n2 1 1.5\n3 2 -1\n4 3 2\n4 1 100\n",
    "qaplib": "3\n0 1.5 2\n1 0 3\n2 3 0\n0 5 100\n5 0 1\n2 1 0\n",
    "mps": (
        "NAME T\nOBJSENSE\n MAX\nROWS\n N COST\n L LIM\n E EQ\n G LOW\n"
        "COLUMNS\n X COST 1.5 LIM 1\n X EQ 1\n Y COST 2 LIM 1\n"
        " Z EQ -1 LOW 1\nRHS\n RHS COST -100 LIM 4\n RHS EQ 1\n"
        "RANGES\n RNG EQ -2\nBOUNDS\n UP BND Y 3\n MI BND Z\nENDATA\n"
    ),
    "sdpa": "2\n2\n2 -1\n1.5 100\n0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1\n2 2 1 1 1\n",
}
