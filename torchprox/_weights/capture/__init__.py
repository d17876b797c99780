"""Running a model so that each weight is seen with its inputs."""
