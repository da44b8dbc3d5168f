"""A policy's decision rule as one SQL expression.

sqlglot builds the expression, so that column names and labels are quoted, and never run as SQL. A
value is called unread if ``predict`` might read it in a way that SQL cannot reproduce, such as a
date with the day first. A row with an unread value gets NULL.
"""
