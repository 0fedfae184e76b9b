"""The first images of the campaign that have quotas."""

from tests.fsserver.damage import campaign


def test_a_repair_leaves_exact_use_and_every_limit_that_was_spared():
    tally = campaign.run(range(campaign.WITH_QUOTAS, campaign.WITH_QUOTAS + 35))
    assert not tally.failures, "\n".join(tally.failures.values())
    assert min(tally.counts["aim: quota"], tally.counts["outcome: quota limits were lost"]) >= 5


def test_a_leaf_of_limits_is_found_although_an_older_bitmap_lacks_its_tag():
    tally = campaign.run([campaign.WITH_QUOTAS + 2012])
    assert not tally.failures, "\n".join(tally.failures.values())
