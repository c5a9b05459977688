from beam_sketch.store.sketch_folder import read_parts as read_parts
