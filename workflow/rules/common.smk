from sir_pipeline.pipeline.project import Project as SirProject

# Names here are shared with any workflow that includes this one, so there are few, and they begin alike.
sir_project = SirProject(config, workflow)
