"""What classes and survival share: events among trials, under a probit link."""
