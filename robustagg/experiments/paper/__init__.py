"""`robustagg paper`: the experiments of Wei, Yu, Ling and Neely (2018), section 5 and supplement 6.6."""
