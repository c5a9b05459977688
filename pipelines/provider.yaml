# A Beam YAML provider. Copy it beside your pipeline, and name it under `providers` with `include`.
# A transform's `config` holds its Python arguments.
- type: python
  config: {}
  transforms:
    ReadMatrix: beam_sketch.ReadMatrix
    Normalize: beam_sketch.Normalize
    SketchMatrix: beam_sketch.SketchMatrix
    MergeSketches: beam_sketch.MergeSketches
    WriteSketch: beam_sketch.WriteSketch
    FitComponents: beam_sketch.FitComponents
    Project: |
      import beam_sketch

      def project(model, col_type="int"):
          types = {"int": int, "str": str}
          return beam_sketch.Project(model, col_type=types.get(col_type, col_type))
    ToEntries: |
      import beam_sketch

      def to_entries(row_type="int", col_type="int"):
          types = {"int": int, "str": str}
          return beam_sketch.ToEntries(
              row_type=types.get(row_type, row_type), col_type=types.get(col_type, col_type)
          )
