"""Real Dask clusters of worker processes, on loopback only."""


def loopback_cluster(**options):
    """Start a `LocalCluster` of one-thread workers that listens on 127.0.0.1 alone."""
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # The scheduler serves HTTP even with no dashboard, and by default on every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(threads_per_worker=1, scheduler_kwargs=scheduler, **loopback, **options)
