"""The paper's expert, who solves eq:optimizationproblem once and follows that plan."""
