"""From a volume to an answer."""

from lfbp_deploy.analysis.pores import files
from lfbp_deploy.apps.settings.keywords import takes_settings

analyze = takes_settings()(files.analyze)
