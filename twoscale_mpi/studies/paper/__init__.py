"""The paper's Figures 2 to 9 from real runs, and a report that sets its numbers beside ours."""
