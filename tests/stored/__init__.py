"""Files that released versions wrote from generated data, with the results that they gave then.

version1/ is from commit 41c9741 and version2/ from 1aaf7f9. They must never be written again.
"""
