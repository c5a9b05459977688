"""How does a Parquet file become blocks?"""
