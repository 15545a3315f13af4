"""Files written by released versions. version1/ is generated data, from commit 41c9741."""
