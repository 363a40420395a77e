"""The density of a `gf.Marginal` on a Dask cluster.

| module | runs on | job |
| --- | --- | --- |
| `recipe` | both | The kernel, noise and mean at any rows, as a function of the parameters |
| `table` | a worker | All rows, with their sites in the maximin order |
| `shard` | the workers | One shard's plan, its share of the density, and its gradient |
| `spread`, `evaluation` | the client | The futures of the table and of the shards |
| `nearby` | both | The data near new points |
| `ops` | the client | The density in a graph |
"""
