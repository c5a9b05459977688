# Files → Beam YAML's own Filter → a sketch. It needs the extra `yaml`.
#
# python -m apache_beam.yaml.main --yaml_pipeline_file pipelines/sketch.yaml --runner FnApiRunner \
#     --jinja_variables '{"input": "counts/*.parquet", "output": "out"}'
providers:
  - include: provider.yaml

pipeline:
  type: chain
  transforms:
    - type: ReadMatrix
      config:
        pattern: {{ input | tojson }}
    # Only for the Filter, which takes rows. Without it, leave this slow step out.
    - type: ToEntries
    - type: Filter
      config:
        language: python
        keep: value > 0
    - type: SketchMatrix
      config:
        samples: 20%
        method: balanced
        seed: 7
    - type: WriteSketch
      config:
        path: {{ output | tojson }}
