"""The 24 noiseless functions of the BBOB suite, with the instances of the COCO platform."""
