# A Beam YAML provider. Copy it beside your pipeline, and name it under `providers` with `include`.
# A transform's `config` holds its Python arguments, and `error_handling: {output: NAME}`.
- type: python
  config: {}
  transforms:
    ReadMatrix: "import beam_sketch as bs\nbs.for_yaml(bs.ReadMatrix)"
    WatchMatrix: "import beam_sketch as bs\nbs.for_yaml(bs.WatchMatrix)"
    ParseEntries: "import beam_sketch as bs\nbs.for_yaml(bs.ParseEntries)"
    FromObservations: "import beam_sketch as bs\nbs.for_yaml(bs.FromObservations)"
    Normalize: "import beam_sketch as bs\nbs.for_yaml(bs.Normalize)"
    SketchMatrix: "import beam_sketch as bs\nbs.for_yaml(bs.SketchMatrix)"
    MergeSketches: "import beam_sketch as bs\nbs.for_yaml(bs.MergeSketches)"
    FitComponents: "import beam_sketch as bs\nbs.for_yaml(bs.FitComponents)"
    Project: "import beam_sketch as bs\nbs.for_yaml(bs.Project, col_type='int')"
    ToEntries: "import beam_sketch as bs\nbs.for_yaml(bs.ToEntries, row_type='int', col_type='int')"
    WriteSketch: "import beam_sketch as bs\nbs.for_yaml(bs.WriteSketch)"
    WriteVectors: "import beam_sketch as bs\nbs.for_yaml(bs.WriteVectors)"
    WriteReceipts: "import beam_sketch as bs\nbs.for_yaml(bs.WriteReceipts)"
    WriteDeadLetters: "import beam_sketch as bs\nbs.for_yaml(bs.WriteDeadLetters)"
